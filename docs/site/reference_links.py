"""A MkDocs hook that links each name in the API reference, as in "As in `fit_head`", to its entry."""

import re


def on_page_content(html, page, config, files):
    entries = {name.rpartition(".")[2]: name for name in re.findall(r'<h3 id="(torch_ct\.[\w.]+)"', html)}

    def linked(match):
        return f'<a href="#{entries[match[1]]}">{match[0]}</a>' if match[1] in entries else match[0]

    return re.sub(r"<code>(\w+)</code>(?!</(?:a|b|autoref)>)", linked, html)
