from tamp.pipeline.frame_views import view as view
