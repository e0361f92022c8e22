from .circuits.circuit import Circuit as Circuit
from .circuits.reading import read_circuit as read_circuit
from .errors import AccuracyError as AccuracyError
from .errors import InputError as InputError
from .errors import Notice as Notice

__version__: str
