from examples.app_builder.builder import MOST_REPAIRS, Project
from tenure.testing import Simulation

PAGE = '<link rel="stylesheet" href="style.css"><a href="https://example.com">Hello</a>'


async def test_the_assistant_hears_of_a_failed_build_and_repairs_it() -> None:
    async with Simulation(Project) as project:
        ada = await project.join("ada")
        project.model.use_tool("write_file", path="index.html", text=PAGE)
        project.model.use_tool("build")
        project.model.reply("Building.")
        await ada.act("ask", text="Make a greeting page.")
        await project.until(lambda: ada.state.repairs)
        assert ada.jobs["build-1"].status == "failed"

        await project.crash()
        project.model.use_tool("write_file", path="style.css", text="a{}")
        project.model.use_tool("build")
        await project.until(lambda: ada.state.published and ada.assistant.phase == "idle")

        assert "index.html refers to style.css" in project.model.prompts[-1]
        assert ada.jobs["build-2"].status == "done"
        assert ada.state.site == PAGE.replace("style.css", "data:text/css;charset=utf-8;base64,YXt9")


async def test_the_assistant_is_not_asked_to_repair_for_ever() -> None:
    async with Simulation(Project) as project:
        for _ in range(MOST_REPAIRS + 2):
            await project.act("build_failed", reason="Broken.")
        assert sum(message.role == "event" for message in project.assistant.messages) == MOST_REPAIRS
