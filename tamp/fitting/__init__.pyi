from .fit import fit_table as fit_table
from .model import PenaltyModel as PenaltyModel
from .model_file import load_model as load_model
from .model_file import save_model as save_model
from .quality import Quality as Quality
from .results import Candidate as Candidate
from .results import Fit as Fit
from .uncertainty import Estimate as Estimate
