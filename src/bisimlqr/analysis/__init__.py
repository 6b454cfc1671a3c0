"""The main job: one gain, what it costs each task, what is proved of that, and its wording."""
