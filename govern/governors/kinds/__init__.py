"""The public governors. Each picks a goal, a search and safety tests for the supervisor."""
