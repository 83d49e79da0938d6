"""The building blocks of the backbones, necks and heads. Internal."""
