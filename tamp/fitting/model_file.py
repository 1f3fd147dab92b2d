from tamp.fitting.model import FORMAT as FORMAT
