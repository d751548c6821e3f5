import pytest

from tests.pictures import photo


@pytest.fixture
def source():
    return photo("chelsea")


@pytest.fixture
def reference():
    return photo("china")
