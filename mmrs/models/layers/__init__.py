"""The papers' modules, from which the backbones, necks and heads are put together. Internal."""
