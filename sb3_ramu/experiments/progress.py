"""Progress lines for the log of a grid's job."""

import time

from stable_baselines3.common.callbacks import BaseCallback

from sb3_ramu.ramu import RAMUSafe

LINES_PER_RUN = 20


class PrintProgress(BaseCallback):
    """Prints the step, the time taken, and the mean reward and costs of recent training episodes."""

    model: RAMUSafe

    def _on_training_start(self) -> None:
        self._total = max(self.model._total_timesteps, 1)
        self._started = time.monotonic()
        self._lines = self._lines_due()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        if self._lines_due() == self._lines:
            return
        self._lines = self._lines_due()
        line = f"step {self.model.num_timesteps:,} of {self._total:,} after {time.monotonic() - self._started:.0f} s"
        episodes = self.model._recent_episodes_in_words()
        if episodes:
            line += f": {episodes}"
        print(line, flush=True)

    def _lines_due(self) -> int:
        return self.model.num_timesteps * LINES_PER_RUN // self._total
