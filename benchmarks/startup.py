"""What a newcomer waits for, each in a new process."""

from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from benchmarks.measure import header, row, run_python
from benchmarks.photos import enlarged, photo


def main():
    with TemporaryDirectory() as scratch:
        source, reference, out = (Path(scratch, f"{name}.jpg") for name in "abc")
        Image.fromarray(enlarged(photo("china"))).save(source, quality=92)
        Image.fromarray(enlarged(photo("flower"))).save(reference, quality=92)
        demo = "-m", "skregot", "demo", "-o", out, "--force"
        transfer = "-m", "skregot", "transfer", source, reference, "-o", out, "--force"
        steps = {
            "`skregot demo`, first run, compiling": (demo, 1),
            "`skregot demo`, later": (demo, 5),
            "`skregot transfer`, two 12-megapixel JPEGs": (transfer, 5),
            "`skregot --help`": (("-m", "skregot", "--help"), 5),
            "`import skregot`": (("-c", "import skregot"), 5),
            "importing the transfer": (("-c", "from skregot import RegularizedOTColorTransfer"), 5),
            "importing scikit-learn's KMeans": (("-c", "from sklearn.cluster import KMeans"), 5),
        }
        header("step", "seconds", "peak MB")
        for name, (arguments, repeats) in steps.items():
            row(name, *min(run_python(*arguments, NUMBA_CACHE_DIR=scratch) for _ in range(repeats)))


if __name__ == "__main__":
    main()
