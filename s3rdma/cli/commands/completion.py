"""`s3rdma completion`."""

from typing import Annotated, Literal

from typer import Argument
from typer.completion import get_completion_script  # type: ignore[attr-defined]

# The script runs the command with this set, and gets the words that may come next.
VARIABLE = "_S3RDMA_COMPLETE"


def completion(shell: Annotated[Literal["bash", "zsh", "fish"], Argument()]) -> None:
    """Print the script that completes commands and options.

    For bash, put this in ~/.bashrc: eval "$(s3rdma completion bash)"
    """
    print(get_completion_script(prog_name="s3rdma", complete_var=VARIABLE, shell=shell))
