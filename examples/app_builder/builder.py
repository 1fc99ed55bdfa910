"""An app builder: the assistant edits a web page's files, and a job bundles them into one page."""

import asyncio
import base64
import mimetypes
import re

import msgspec

from tenure import App, Assistant, Job, Rejected, Session, StepFailed, action, job, tool

# A src or href that names a file of the project, and not another site or a place on the page.
ASSET = re.compile(r"""(?P<before>\b(?:src|href)=["'])(?P<path>[^"':#]+)(?=["'])""")
MOST_REPAIRS = 3


def find_assets(files: dict[str, str]) -> list[str]:
    if "index.html" not in files:
        raise Rejected("no_page", "There is no index.html.")
    assets = sorted({match["path"] for match in ASSET.finditer(files["index.html"])})
    if missing := [path for path in assets if path not in files]:
        raise Rejected("missing_file", f"index.html refers to {', '.join(missing)}, which the project does not have.")
    return assets


def pack(path: str, text: str) -> str:
    media_type = mimetypes.guess_type(path)[0] or "text/plain"
    return f"data:{media_type};charset=utf-8;base64,{base64.b64encode(text.encode()).decode()}"


def bundle(page: str, packed: dict[str, str]) -> str:
    return ASSET.sub(lambda match: match["before"] + packed[match["path"]], page)


@job(timeout=600)
async def build_site(job: Job, number: int, files: dict[str, str]) -> None:
    """After a crash this runs again from the top, and each finished step returns what it returned before."""
    try:
        assets = await job.step("find", find_assets, files)
        await job.progress(stage="packing", assets=len(assets))
        packed = await asyncio.gather(*(job.step(f"pack {path}", pack, path, files[path]) for path in assets))
        page = await job.step("bundle", bundle, files["index.html"], dict(zip(assets, packed, strict=True)))
    except StepFailed as failure:
        await job.act("report", "build_failed", reason=failure.message)
        raise
    await job.act("publish", "publish", number=number, page=page)


class ProjectState(msgspec.Struct):
    files: dict[str, str] = {}
    builds: int = 0
    published: int = 0  # the build that `site` came from
    site: str = ""
    repairs: int = 0


class Project(Session[ProjectState]):
    assistant = Assistant(system="You build a small web page. Write index.html and its files, then call build.")

    @action
    def ask(self, text: str) -> None:
        self.state.repairs = 0
        self.assistant.tell(text)

    @action
    def edit(self, path: str, text: str) -> None:
        self.state.files[path] = text
        self.assistant.touch()  # so that no tool call made without this edit in view can overwrite it

    @action(server_only=True)
    def publish(self, number: int, page: str) -> None:
        if number > self.state.published:  # a later build may have finished first
            self.state.published, self.state.site = number, page

    @action(server_only=True)
    def build_failed(self, reason: str) -> None:
        if self.state.repairs < MOST_REPAIRS:  # or a model that cannot fix it would try for ever
            self.state.repairs += 1
            self.assistant.tell(f"The build failed: {reason}")

    @tool
    def write_file(self, path: str, text: str) -> str:
        """Create a file, or replace all of its text."""
        self.state.files[path] = text
        return f"Wrote {path}."

    @tool
    def build(self) -> str:
        """Bundle the files and publish the page. You are told if it fails."""
        self.state.builds += 1
        self.jobs.start(f"build-{self.state.builds}", build_site, self.state.builds, dict(self.state.files))
        return f"Started build {self.state.builds}."

    def context(self) -> str:
        return "\n\n".join(f"--- {path}\n{text}" for path, text in self.state.files.items()) or "There are no files."


app = App(project=Project)
