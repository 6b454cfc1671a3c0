"""How closed loops behave: poles, margins, responses in frequency and time, and trial runs."""
