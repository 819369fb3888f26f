"""From parameters and initial states to costs. All that a method ever learns of the plant."""
