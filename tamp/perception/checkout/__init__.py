"""Running a model with the user's own OpenCOOD checkout, in that checkout's Python."""
