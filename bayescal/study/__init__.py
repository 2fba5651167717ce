"""The paper's study, and the demonstration that is its short form."""
