"""Vector stores for LangChain and LlamaIndex.

documents               what both are: an index of texts and their metadata
columns                 how metadata of any shape is filtered
langchain, llama_index  each framework's calls. Only these two import a framework.
"""
