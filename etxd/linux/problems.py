"""What the last pass over the kernel's state could not put right."""

import logging

from etxd.errors import UserError

log = logging.getLogger("etxd")


class Problems:
    """Logs each problem once, and says when the last has gone."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._found: dict[str, UserError | None] = {}
        self._logged: set[str] = set()

    def add(self, purpose: str, error: UserError | OSError) -> None:
        if isinstance(error, UserError):
            self._found[str(error)] = error
        else:
            self._found[f"cannot {purpose}: {error.strerror or error}"] = None

    def end_pass(self, strict: bool) -> None:
        """If `strict`, raise the first problem that only the operator can put right."""
        found, self._found = self._found, {}
        for text, error in found.items():
            if error and strict:
                raise error
            # A kernel error is logged only if it lasts: a device may have gone mid-pass.
            if (error or text in self.texts) and text not in self._logged:
                log.error("%s; trying again", text)
                self._logged.add(text)
        if self._logged and not found:
            log.info("the kernel has all that etxd needs again")
            self._logged.clear()
        self.texts = list(found)
