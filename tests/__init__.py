import os
from pathlib import Path

# Tests download nothing, and find nothing that was downloaded before. The hub's client reads these when it is imported.
os.environ.update(HF_HUB_OFFLINE='1', HF_HUB_CACHE=str(Path(__file__).parents[1] / 'build/empty-hub-cache'))
