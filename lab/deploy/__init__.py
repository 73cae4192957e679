"""Taking a scenario to separate hosts, and bringing their logs back as a run."""
