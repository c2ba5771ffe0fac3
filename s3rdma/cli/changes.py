"""Telling what `rm`, `mb` and `rb` have changed, or would change."""

from dataclasses import dataclass

from s3rdma.cli.output import say, say_json


@dataclass(frozen=True, slots=True, kw_only=True)
class Changes:
    dryrun: bool
    quiet: bool
    as_json: bool

    def tell(self, action: str, target: object) -> None:
        if self.quiet:
            return
        if self.as_json:
            say_json(action=action, target=str(target), **{"dryrun": True} if self.dryrun else {})
        else:
            say(f"{'(dryrun) ' if self.dryrun else ''}{action}: {target}")
