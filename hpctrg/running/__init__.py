"""Running a job's points: the runner, the search for a transition, scaling studies."""
