"""Running a model's true simulators outside a campaign, and keeping account of the runs."""
