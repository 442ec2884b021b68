import pytest

from torchlocal.tables import InputError, read_trace


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def refusal():
    """The message with which a reader refuses a file: one line that begins with its path."""

    def refuse(path, read=read_trace, **options):
        with pytest.raises(InputError) as caught:
            read(path, **options)
        message = str(caught.value)
        assert message.startswith(str(path)) and message.isprintable()
        return message

    return refuse
