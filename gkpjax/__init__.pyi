from .errors import AccuracyError as AccuracyError
from .errors import InputError as InputError
from .errors import Notice as Notice

__version__: str
