from html.parser import HTMLParser


def slot(name, **arguments):
    return {"class_path": name, "init_args": arguments}


METTACK = slot("Mettack", rate=0.2, num_flips=None)


def markdown_rows(folder, title):
    section = next(
        part for part in (folder / "report.md").read_text("utf-8").split("## ") if title in part[:80]
    )
    lines = [line.replace("\u00a0", " ") for line in section.splitlines() if line.startswith("|")]
    header, _, *rows = (line.strip("| ").split(" | ") for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
