"""The `dmt-cli` command. Its modules parse, call and print; none of them is a Python API."""


def main() -> None:
    from dmt_cli._app import run

    run()
