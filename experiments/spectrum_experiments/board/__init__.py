"""The leaderboard: planning jobs, running them, ranking the outcomes and reporting."""
