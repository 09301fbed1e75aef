"""Replace the review page's copy of NiiVue, with the licences of all that it bundles.

    python scripts/update_niivue.py [VERSION]

It needs npm. Afterwards, run the tests in tests/review.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

TARGET = Path(__file__).resolve().parents[1] / "nnunet_dmt/review/page/niivue"


def main(version="latest"):
    with TemporaryDirectory() as folder:
        options = (
            "--ignore-scripts",
            "--omit=optional",
            "--no-audit",
            "--no-fund",
            "--prefix",
            folder,
        )
        subprocess.run(
            [shutil.which("npm") or "npm", "install", *options, f"@niivue/niivue@{version}"],
            check=True,
        )
        modules = Path(folder, "node_modules")
        shutil.copyfile(modules / "@niivue/niivue/dist/niivue.umd.js", TARGET / "niivue.umd.js")
        notices = []
        for file in sorted([*modules.glob("*/package.json"), *modules.glob("@*/*/package.json")]):
            package = json.loads(file.read_bytes())
            heading = f"{package['name']} {package['version']} ({package['license']})"
            # NiiVue's package lacks its own licence, so that is kept beside the copy.
            texts = [
                own.read_text("utf-8").strip() for own in sorted(file.parent.glob("[Ll][Ii][Cc]*"))
            ]
            notices.append("\n\n".join([heading, *texts]))
            print(heading)
    (TARGET / "THIRD_PARTY.txt").write_text(f"\n\n{'-' * 80}\n\n".join(notices) + "\n", "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:2])
