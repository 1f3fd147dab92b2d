import pytest

from tamp.scheduler import paper_scenario


@pytest.fixture
def short_runs(monkeypatch):
    """The paper's system over 3 s, since planning and simulating it is most of a small run."""

    def shortened(*models, **options):
        return paper_scenario(*models, **options).replace(slots=300, volumes=6)

    monkeypatch.setattr("tamp.pipeline.delivery.paper_scenario", shortened)
