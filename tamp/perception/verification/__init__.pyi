from .comparison import Verification as Verification
from .driver import verify as verify
from .settings import VerificationSettings as VerificationSettings
