"""The kinds of noise, a file for each. `normal` has their base class, and `kinds` names them."""
