from tests.manual.pages import pipeline

SUBSTITUTIONS = pipeline.SUBSTITUTIONS
COVERED = pipeline.COVERED
