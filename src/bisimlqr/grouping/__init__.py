"""A fleet designer's further questions: how many gains, and what about plants not yet seen."""
