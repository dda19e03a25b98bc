"""The mathematics: kernel, schedules, losses and the blocked recursion. No modules, no state."""
