"""The ranks: how they are launched, what they agree on, and where their time goes."""
