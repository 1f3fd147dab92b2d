from tamp._files.tables import MAX_TITLE_LINES as MAX_TITLE_LINES
from tamp._files.tables import CsvHeader as CsvHeader
from tamp._files.tables import find_header as find_header
from tamp._files.tables import folded as folded
from tamp._files.tables import row_reader as row_reader
