import os

# A developer's own settings must not make LangChain send the tests' and the manual's calls to a tracing service.
os.environ.update(
    {f"{tool}_TRACING{version}": "false" for tool in ("LANGCHAIN", "LANGSMITH") for version in ("", "_V2")}
)
