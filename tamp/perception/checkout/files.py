"""A checkout's files, which `bridge` now reads."""

from tamp.perception.checkout.bridge import CheckoutModel as CheckoutModel
from tamp.perception.checkout.bridge import load_checkout_model as load_checkout_model
