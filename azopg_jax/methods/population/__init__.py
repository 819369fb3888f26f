"""An evolution strategy for episodes and for compiled tunings, whose rollouts come by the batch."""
