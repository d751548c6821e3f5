"""The layout of ``skregot gui`` and its events, in Gradio."""

import hashlib
import html
import shutil
import time
from collections.abc import Sequence
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import mkdtemp
from threading import Lock
from typing import Any

import gradio as gr
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from skregot import RegularizedOTColorTransfer
from skregot._fit._parameters import INTERPOLATIONS, MASSES, TransferParameters
from skregot._page._jobs import (
    InputFile,
    Messages,
    captured_messages,
    command_line,
    plan_figure,
    preview_transfer,
    python_call,
    read_still,
    thumbnail,
)
from skregot.io import imwrite, normalize_files, transfer_files
from skregot.io._demo import sample_photo, two_shots

STYLE: dict[str, Any] = {
    # Neutral greys, against which colour can be judged, and no web fonts.
    "theme": gr.themes.Base(
        neutral_hue="neutral", font=["system-ui", "sans-serif"], font_mono=["monospace"]
    ),
    "css": """
        .note, .error { margin: 4px 0; padding: 6px 10px; overflow-wrap: anywhere;
            border-left: 4px solid #888; background: var(--background-fill-secondary) }
        .error { border-color: #dc2626 }
        .html-container { padding: 0 !important }
        .block:has(.html-container .prose:empty) { display: none }
        .drop .wrap { font-size: 0; min-height: 0 !important; padding: 0 !important }
        .drop button .wrap::after { content: "Drop or choose a file"; font-size: 13px }
        .drop .wrap > * { display: none }
        #new-set button .wrap::after { content: "Drop or choose the files of a set" }
        #set-view .thumbnail-item { aspect-ratio: 3 }
        #set-view .grid-wrap { max-height: none; min-height: 0 }
        @media (min-width: 1100px) {
            #controls { max-height: 720px; overflow-y: auto; flex-wrap: nowrap }
            #controls > * { flex-shrink: 0 }
        }
    """,
}
_SAVE = """file => {
    const link = document.createElement('a');
    if (file) Object.assign(link, {href: file.url, download: file.orig_name}).click();
}"""
# Jobs run one at a time and in order, and the last change always runs. So the result of a slow fit
# can never replace that of a later one.
_LATEST: dict[str, Any] = {
    "trigger_mode": "always_last",
    "show_progress": "hidden",
    "api_visibility": "private",
    "preprocess": False,  # skregot checks the values, and an upload keeps its name
}
_JOB: dict[str, Any] = _LATEST | {"concurrency_id": "job", "concurrency_limit": 1}
_SLOW_JOB: dict[str, Any] = _JOB | {"show_progress": "minimal"}
_DEFAULTS = TransferParameters.defaults() | {"kappa": TransferParameters.palette_kappa}
_OUTPUT = "recoloured"  # a folder, in which a result keeps its name and its format


class WebPage:
    """The page, as `blocks`. Uploads and results are kept in `folder`, which Gradio serves."""

    def __init__(self, folder: Path, source: str | None, reference: str | None) -> None:
        self._folder = folder
        self._previewing = Lock()
        faded, beside = two_shots()
        pictures = {"faded": faded, "same-place": beside, "flower": sample_photo("flower")}
        pictures["warm"] = (sample_photo("china")[:, 20:-20] * (1, 0.85, 0.65)).astype(np.uint8)
        self._samples = {}
        for name, pixels in pictures.items():
            imwrite(path := folder / f"{name}.png", pixels)
            self._samples[name] = InputFile(path, str(path))
        opened = [InputFile(Path(n).absolute(), n) if n else None for n in (source, reference)]
        match = "palette" if source and not reference else "auto"
        # Bad arguments fail here, and any compiling is done before the page opens.
        preview_transfer(self._pair(opened, match), {"match": match})
        with gr.Blocks(title="skregot", fill_width=True, delete_cache=(300, 900)) as self.blocks:
            gr.Markdown("## skregot")
            with gr.Tab("Match a picture"):
                self._transfer_tab(opened, match)
            with gr.Tab("Normalise a set") as tab:
                self._set_tab(tab)

    def _transfer_tab(self, opened: list[InputFile | None], match: str) -> None:
        files = [gr.State(file) for file in opened]
        model = gr.State()
        choice = _choice(match, "Borrow a look")
        with gr.Row():
            thumbnails = []
            uploads = []
            with gr.Column(scale=2, min_width=220), gr.Row():
                for role in ("source", "reference"):
                    with gr.Column(min_width=150):
                        thumbnails.append(_picture(role, height=170))
                        uploads.append(_drop_zone(role))
            with gr.Column(scale=7, min_width=320):
                notes = gr.HTML(elem_id="notes")
                view = gr.ImageSlider(
                    label="Before | after",
                    type="filepath",
                    buttons=["fullscreen"],
                    interactive=False,
                    max_height=600,
                    elem_id="view",
                )
                with gr.Row():
                    buttons = [
                        gr.Button("Download the full-size result", variant="primary"),
                        gr.Button("Download the LUT"),
                    ]
                saved = gr.File(visible=False)
                save_notes = gr.HTML(elem_id="save-notes")
            with gr.Column(scale=3, min_width=300, elem_id="controls"):
                self._controls = {"choice": choice, **_controls()}
        with gr.Row():
            plan = _picture("plan", show_label=False, min_width=320)
            with gr.Column():
                code = _code_boxes("transfer")

        inputs = [*files, *self._controls.values()]
        changes = [self.blocks.load, *(component.change for component in inputs)]
        outputs = [view, model, notes, save_notes, *thumbnails, *code]
        gr.on(changes, self._preview, inputs, outputs, **_JOB).then(
            self._plan, model, plan, **_LATEST
        )
        for upload, file in zip(uploads, files, strict=True):
            outputs = [file, notes, upload]
            upload.upload(self._accept_upload, upload, outputs, **_SLOW_JOB)
        for button, is_lut in zip(buttons, (False, True), strict=True):
            download = partial(self._download, is_lut)
            outputs = [saved, save_notes]
            job = button.click(download, inputs, outputs, show_progress_on=view, **_SLOW_JOB)
            job.then(None, saved, js=_SAVE)

    def _pair(self, opened: Sequence[InputFile | None], match: str) -> list[InputFile]:
        """Fill in a sample photograph for each picture that the user has not given."""
        source = opened[0] or self._samples["faded"]
        reference = opened[1] or self._samples["same-place" if match == "auto" else "flower"]
        if source.name == reference.name and source.path != reference.path:
            reference = reference._replace(name=f"reference/{reference.name}")
        return [source, reference]

    def _files_and_parameters(
        self, values: Sequence[Any]
    ) -> tuple[list[InputFile], dict[str, Any]]:
        """Return the two files, and the parameters that differ from their defaults."""
        arguments = {
            name: control.value if value is None else value  # a number's box may be empty
            for (name, control), value in zip(self._controls.items(), values[2:], strict=True)
        }
        choice = arguments.pop("choice")
        arguments["match"] = arguments["match"] or choice
        arguments["kappa"] = 1, 1, arguments.pop("kappa_lower"), arguments["kappa"]
        arguments["lam"] = float(f"{10.0 ** min(arguments['lam'], 9):.2g}")
        arguments["background"] = arguments["background"].strip() or None
        arguments["data_range"] = arguments["data_range"] or "auto"
        parameters = {name: value for name, value in arguments.items() if value != _DEFAULTS[name]}
        return self._pair(values[:2], choice), parameters

    def _preview(self, *values: Any) -> tuple[Any, ...]:
        files, parameters = self._files_and_parameters(values)
        view = None
        model = None
        code = ["", ""]
        thumbnails = [gr.skip(), gr.skip()]
        with self._previewing, captured_messages(files) as messages:
            for k, (role, file) in enumerate(zip(("Source", "Reference"), files, strict=True)):
                shown = self._jpeg(thumbnail(file.path), file)
                thumbnails[k] = gr.update(value=shown, label=f"{role}: {Path(file.name).name}")
            model, *pictures, notes = preview_transfer(files, parameters)
            view = tuple(self._jpeg(pixels, files[0]) for pixels in pictures)
            messages.notes += notes
            lut = {"lut": _OUTPUT} if read_still(files[0].path).n_channels in (1, 3) else {}
            code = _code("transfer", files, {"output": _OUTPUT} | lut | parameters)
        return view, model, _as_html(messages), "", *thumbnails, *code

    def _plan(self, model: RegularizedOTColorTransfer | None) -> Any:
        """Return the path of the plan's figure, debounced while a slider is being dragged."""
        time.sleep(0.2)
        if self._previewing.locked():  # drawing would slow that preview, which calls this again
            return gr.skip()
        has_plan = model is not None and len(model.source_palette_)
        return self._stored(plan_figure(model), ".png") if has_plan else None

    def _download(self, is_lut: bool, *values: Any) -> tuple[str | None, str]:
        files, parameters = self._files_and_parameters(values)
        folder = Path(mkdtemp(dir=self._folder))
        saved = None
        with captured_messages(files) as messages:
            paths = files[0].path, files[1].path
            (result,) = transfer_files(*paths, folder, lut=folder if is_lut else None, **parameters)
            if result.output and is_lut:
                result.output.unlink()
                saved = next(folder.iterdir())
            elif result.output:
                saved = result.output.rename(result.output.with_stem(f"{paths[0].stem}-recoloured"))
        return str(saved) if saved else None, _as_html(messages)

    def _set_tab(self, tab: gr.Tab) -> None:
        files = gr.State([self._samples[name] for name in ("faded", "same-place", "warm")])
        weights = gr.State([1, 1, 1])
        choice = _choice("auto", "Give them one look")
        with gr.Row():
            with gr.Column(scale=3, min_width=320):
                refused = gr.HTML(elem_id="refused")
                notes = gr.HTML(elem_id="set-notes")
                view = gr.Gallery(
                    label="Before | after",
                    columns=1,
                    object_fit="contain",
                    buttons=["fullscreen"],
                    interactive=False,
                    elem_id="set-view",
                )
            with gr.Column(scale=2, min_width=300):
                upload = _drop_zone("set", file_count="multiple")
                strength = _slider("strength", 0, 1.5, "The fraction of the change.")
                gr.Markdown("**Weights:** how much each picture shapes the common colours.")

                @gr.render(files, show_progress="hidden")
                def weight_sliders(members: list[InputFile]) -> None:
                    for k, file in enumerate(members):
                        name = Path(file.name).name
                        slider = gr.Slider(0, 4, 1, step=0.1, label=name, interactive=True)
                        slider.change(partial(_with_item, k), [weights, slider], weights, **_LATEST)

                button = gr.Button("Download the full-size results", variant="primary")
                saved = gr.File(visible=False)
                code = _code_boxes("normalize")

        inputs: list[Any] = [files, weights, choice, strength]
        options: dict[str, Any] = _SLOW_JOB | {"show_progress_on": view}
        changes: list[Any] = [tab.select, *(component.change for component in inputs)]
        gr.on(changes, partial(self._normalize, False), inputs, [view, notes, *code], **options)
        job = button.click(partial(self._normalize, True), inputs, [saved, notes, *code], **options)
        job.then(None, saved, js=_SAVE)
        outputs = [files, weights, refused, upload]
        upload.upload(self._accept_uploads, upload, outputs, **options)

    def _normalize(
        self, is_download: bool, files: list[InputFile], weights: list[float], *values: Any
    ) -> tuple[Any, ...]:
        """Return a ZIP file of the results or else their previews, then messages and code."""
        if not files:
            return None, "", "", ""
        arguments = zip(("match", "strength"), values, strict=True)
        parameters = {
            name: value for name, value in arguments if value not in (None, _DEFAULTS[name])
        }
        parameters |= {"weights": tuple(weights)} if set(weights) != {1} else {}
        folder = Path(mkdtemp(dir=self._folder))
        archive = None
        output = folder / "normalised"
        previews = folder / "previews"
        with captured_messages(files) as messages:
            paths = [file.path for file in files]
            preview = None if is_download else previews
            normalize_files(paths, output, preview=preview, n_jobs=2, **parameters)
            archive = shutil.make_archive(str(output), "zip", output) if is_download else None
        shutil.rmtree(output, ignore_errors=True)
        view = [(str(path), path.stem) for path in sorted(previews.glob("*"))]
        code = _code("normalize", files, {"output": output.name} | parameters)
        return archive if is_download else view, _as_html(messages), *code

    def _accept_upload(self, upload: dict[str, Any]) -> tuple[Any, ...]:
        files, _, refusal, _ = self._accept_uploads([upload])
        return files[0] if files else gr.skip(), refusal or gr.skip(), None

    def _accept_uploads(self, uploads: list[dict[str, Any]]) -> tuple[Any, ...]:
        """Keep the uploads that can be read, under their own names, which Gradio has altered."""
        files = []
        refused = Messages()
        for upload in uploads:
            name = Path(upload["orig_name"] or upload["path"]).name
            file = InputFile(Path(mkdtemp(dir=self._folder), name), name)
            with captured_messages([file]) as messages:
                shutil.copyfile(upload["path"], file.path)
                read_still(file.path)
                files.append(file)
            refused.errors += messages.errors
        return files, [1] * len(files), _as_html(refused), None

    def _jpeg(self, pixels: NDArray, file: InputFile) -> str:
        """Encode a preview with its file's profile, which the browser applies."""
        icc = read_still(file.path).icc
        image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
        image.save(buffer := BytesIO(), "JPEG", quality=95, subsampling=0, icc_profile=icc)
        return self._stored(buffer.getvalue(), ".jpg")

    def _stored(self, data: bytes, suffix: str) -> str:
        """Write a content-addressed file, so that the browser reloads only what has changed."""
        path = self._folder / (hashlib.sha256(data).hexdigest() + suffix)
        if not path.exists():
            path.write_bytes(data)
        return str(path)


def _choice(match: str, look: str) -> gr.Radio:
    choices = [("Match the same place", "auto"), (look, "palette")]
    return gr.Radio(choices, value=match, show_label=False, container=False)


def _slider(name: str, least: float, most: float, info: str, **options: Any) -> gr.Slider:
    options = {"value": _DEFAULTS.get(name), "step": 0.01} | options
    return gr.Slider(least, most, label=name, info=info, **options)


def _menu(name: str, choices: Sequence[Any], info: str) -> gr.Dropdown:
    return gr.Dropdown([*choices], value=_DEFAULTS[name], label=name, info=info)


def _controls() -> dict[str, Any]:
    """Lay out the transfer's controls, and return them by name."""
    *_, least, most = _DEFAULTS["kappa"]
    lam = np.log10(_DEFAULTS["lam"])
    controls: dict[str, Any] = {
        "strength": _slider("strength", 0, 1.5, "The fraction of the change."),
        "kappa": _slider("kappa", 1, 2, "More keeps hues as they are.", value=most),
        "lam": _slider("lambda", -5, 0, "log10. More is smoother.", value=lam, step=0.1),
        "regrain": _slider("regrain", 0, 2, "1 restores the fine detail."),
        "lightness": _slider("lightness", 0, 1, "0 changes colour only."),
    }
    with gr.Accordion("More settings", open=False):
        matches: list[Any] = [("as chosen above", ""), "pixels", "overlap", "content", "range"]
        return controls | {
            "match": gr.Dropdown(matches, value="", label="match", info="range is for stains."),
            "local": _slider("local", 0, 1, "Corrects vignetting, for the same place."),
            "kappa_lower": _slider(
                "kappa, lower bound", 0, 1, "0 lets reference colours go unused.", value=least
            ),
            "background": gr.Textbox("", label="background", info="A colour to leave alone."),
            "data_range": gr.Number(0, label="data_range", info="The value of white. 0 guesses."),
            "n_colors": _slider("n_colors", 10, 1000, "The size of each palette.", step=10),
            "n_neighbors": _slider("n_neighbors", 1, 12, "In the penalty's graph.", step=1),
            "p": _menu("p", (1, 2), "The penalty's power. 1 is total variation."),
            "q": _menu("q", (1, 2), "The penalty's norm."),
            "align": _menu("align", ("auto", True, False), "Removes the global change first."),
            "mass": _menu("mass", MASSES, "The paper uses uniform."),
            "interpolation": _menu("interpolation", INTERPOLATIONS, "The paper uses nearest."),
        }


def _picture(name: str, **options: Any) -> gr.Image:
    return gr.Image(interactive=False, buttons=[], elem_id=name, **options)


def _drop_zone(name: str, **options: Any) -> gr.File:
    return gr.File(
        show_label=False, height=48, elem_id=f"new-{name}", elem_classes="drop", **options
    )


def _code_boxes(command: str) -> list[gr.Code]:
    box = partial(gr.Code, lines=2, wrap_lines=True, show_line_numbers=False, buttons=["copy"])
    return [
        box(label="The same, as a command", elem_id=f"{command}-shell"),
        box(label="The same, in Python", elem_id=f"{command}-python"),
    ]


def _code(command: str, files: Sequence[InputFile], options: dict[str, Any]) -> list[str]:
    names = [file.name for file in files]
    return [write(command, names, options) for write in (command_line, python_call)]


def _as_html(messages: Messages) -> str:
    return "".join(
        f'<p class="{kind}">{html.escape(line)}</p>'
        for kind, lines in (("error", messages.errors), ("note", messages.notes))
        for line in dict.fromkeys(lines)
    )


def _with_item(index: int, items: list[float], item: float | None) -> list[float]:
    return [*items[:index], item or 0, *items[index + 1 :]]
