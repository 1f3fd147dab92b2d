from .comparison import Verification as Verification
from .comparison import verify as verify
from .settings import VerificationSettings as VerificationSettings
