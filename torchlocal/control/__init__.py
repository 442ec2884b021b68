"""`optimizer_for`, and the learners that it chooses from. Start at `step`."""
