"""With a price on a busy slot and on a megabit, the regions no longer affect each other."""
