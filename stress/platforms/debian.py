"""Unpacks Debian's packages into a folder. Nothing is installed, and it needs no root."""

import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def _own_sources() -> list[str]:
    """Where this machine gets Debian's release from. Security updates do not matter here."""
    command = ["apt-get", "indextargets", "--format", "$(REPO_URI) $(RELEASE) $(COMPONENT)"]
    found = subprocess.check_output([*command, "Label: Debian", "Identifier: Packages"], text=True)
    if not found:
        raise SystemExit("This needs Debian, and its lists of packages: run `apt-get update`.")
    return sorted(set(found.splitlines()))


def _private_apt(state: Path, kind: str, *settings: str) -> list[str]:
    """An `apt-get` with lists of its own, which takes it that nothing is installed."""
    for folder in "lists/partial", "archives/partial", "sources.list.d":
        (state / folder).mkdir(parents=True)
    (state / "status").touch()
    (state / "sources.list").write_text(
        "".join(f"{kind} [signed-by={_KEYRING}] {source}\n" for source in _own_sources())
    )
    state.chmod(0o755)  # root's apt downloads as another user
    places = {
        "State::Lists": "lists",
        "State::Status": "status",
        "Cache": "",
        "Etc::SourceList": "sources.list",
        "Etc::SourceParts": "sources.list.d",
    }
    settings += tuple(f"Dir::{name}={state / place}" for name, place in places.items())
    apt = ["apt-get", "-qq", *(f"-o{setting}" for setting in settings)]
    subprocess.run([*apt, "update"], check=True)
    return apt


def unpack_binaries(architecture: str, packages: Sequence[str], root: Path) -> None:
    """With all that they depend on."""
    with tempfile.TemporaryDirectory() as state:
        settings = f"APT::Architecture={architecture}", f"APT::Architectures={architecture}"
        apt = _private_apt(Path(state), "deb", *settings)
        subprocess.run(
            [*apt, "install", "--download-only", "--no-install-recommends", *packages], check=True
        )
        for package in Path(state).glob("archives/*.deb"):
            subprocess.run(["dpkg", "--extract", package, root], check=True)


def unpack_sources(packages: Sequence[str], folder: Path) -> None:
    """Each as its authors released it, without Debian's patches, in a folder of its name."""
    with tempfile.TemporaryDirectory() as state:
        apt = _private_apt(Path(state), "deb-src")
        subprocess.run([*apt, "source", "--download-only", *packages], cwd=state, check=True)
        for package in packages:
            archive = min(Path(state).glob(f"{package}_*.orig.tar.*"))  # not its signature
            (folder / package).mkdir()
            command = ["tar", "-xf", str(archive), "--strip-components=1"]
            subprocess.run(command, cwd=folder / package, check=True)
