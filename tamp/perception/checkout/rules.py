"""The rules of a checkout's run, which `bridge` now holds."""

from tamp.perception.checkout.bridge import set_up_checkout as set_up_checkout
