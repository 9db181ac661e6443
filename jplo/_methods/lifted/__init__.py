"""The paper's model on X = x x*: its steps, and two schedules for them."""
