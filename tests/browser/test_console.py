"""The console, as an operator uses it."""

import json
import re

import pytest
from playwright.sync_api import expect

MARKUP = "<script>document.title = 'ran'</script><img src=x onerror=\"document.title = 'ran'\">"
LONG_ID = 9007199254740993


@pytest.fixture(scope="module", autouse=True)
def data(node):
    documents = [
        {"id": LONG_ID, "vector": [1, 0], "text": "thread thread", "serial": LONG_ID},
        {"id": MARKUP, "vector": [0.8, 0.6], "text": f"thread {MARKUP}", MARKUP: 1},
        {"id": "tide", "vector": [0, 1], "text": "the sea rises"},
    ]
    node.load(["import", "notes"], documents, "--text", "text")
    keys = [{"key": f"user:{number:02}", "value": f"user {number}"} for number in range(60)]
    keys += [{"key": MARKUP, "value": MARKUP}, {"key_base64": "Yv8=", "value_base64": "AP8Q"}]
    node.load(["import-keys"], keys)


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def visit(page, name):
    page.get_by_role("link", name=name).press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text(name)


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


@pytest.fixture
def admin(page, node):
    enter(page, "Token", node.token)
    return page


def test_signing_in_and_out(page, node):
    enter(page, "Token", "clew1_wrong")
    expect(page.get_by_role("alert")).to_contain_text("token", ignore_case=True)
    enter(page, "Token", node.token)
    expect(page.get_by_role("row", name="this node")).to_contain_text(node.addr)
    page.reload()
    button(page, "Sign out").click()
    page.reload()
    expect(page.get_by_label("Token")).to_be_focused()


def test_a_reader_cannot_kill_and_leaves_when_revoked(page, node):
    issued = json.loads(node.run("token", "create", "--role", "read", "--json"))
    enter(page, "Token", issued["token"])
    visit(page, "Actors")
    expect(page.get_by_role("row", name="compactor")).to_be_visible()
    expect(page.get_by_role("button", name="Kill")).to_have_count(0)
    node.run("token", "revoke", issued["id"])
    expect(page.get_by_role("alert")).to_contain_text("revoked")
    expect(page.get_by_label("Token")).to_be_visible()


def test_a_killed_actor_restarts_and_the_keyboard_keeps_its_place(admin):
    visit(admin, "Actors")
    expect(admin.get_by_text("notes/hnsw-index")).to_be_visible()
    cells = admin.locator('[data-key="storage/compactor"] td')
    expect(cells.nth(3)).to_have_text("0")
    kill = button(admin, "Kill storage/compactor")
    kill.press("Enter")
    button(admin.get_by_role("dialog"), "Kill").press("Enter")
    expect(cells.nth(3)).to_have_text("1")
    expect(cells.nth(1)).to_have_text("running")
    expect(kill).to_be_focused()


def test_a_search_explains_its_hits_and_keeps_long_numbers(admin):
    visit(admin, "Search")
    enter(admin, "Words", "thread")
    hits = admin.locator(".hit")
    expect(hits.get_by_role("heading")).to_have_text([str(LONG_ID), MARKUP])
    expect(hits.first.locator("dd")).to_have_text(["thread thread", str(LONG_ID)])

    button(admin, f"Similar to {LONG_ID}").click()
    expect(hits).to_have_count(3)
    expect(hits.nth(1)).to_contain_text("#2 by vector · cosine 0.8+0.01613")
    expect(hits.nth(1)).to_contain_text("Score0.03226")
    expect(hits.last).to_contain_text("not found by words")

    enter(admin, "Filter", json.dumps({"must": [{"has_id": [LONG_ID]}]}))
    expect(hits.get_by_role("heading")).to_have_text([str(LONG_ID)])
    enter(admin, "Vector", "[1, 2, 3]")
    expect(admin.get_by_role("alert")).to_contain_text("3")


def test_stored_markup_stays_text(admin):
    visit(admin, "Keys")
    expect(admin.locator("pre")).to_have_text(MARKUP)
    expect(admin.locator("#page script, #page img")).to_have_count(0)
    visit(admin, "Search")
    enter(admin, "Words", "thread")
    expect(admin.locator(".hit").last).to_contain_text(f"thread {MARKUP}")
    expect(admin.locator("#page script, #page img")).to_have_count(0)
    expect(admin).to_have_title("Search · ClewDB")


def test_keys_are_paged_and_binary_ones_are_readable(admin):
    visit(admin, "Keys")
    admin.get_by_role("button", name="b\\xff").click()
    expect(admin.locator("pre")).to_have_text("00 ff 10")
    enter(admin, "Keys that start with", "user:")
    expect(admin.locator("pre")).to_have_text("user 0")
    button(admin, "Next").click()
    expect(admin.locator("pre")).to_have_text("user 50")
    expect(button(admin, "Next")).to_be_disabled()
    button(admin, "Back").click()
    expect(admin.locator("pre")).to_have_text("user 0")


def test_requests_reach_the_plots_and_tables_the_levels(admin, node):
    throughput = admin.get_by_role("region", name="Throughput")
    expect(throughput).to_contain_text("writes 0/s")
    node.run("put", "plotted", "1")
    drawn = re.compile(r"^M[\d. ]+h0")
    expect(throughput.locator("path").nth(1)).to_have_attribute("d", drawn)
    expect(admin.get_by_role("region", name="Latency").locator("path")).to_have_count(2)
    node.run("storage", "compact")
    visit(admin, "Storage")
    expect(admin.get_by_role("row", name=re.compile(r"^documents L\d"))).to_be_visible()


def test_a_silent_node_is_reported_until_it_answers(admin):
    expect(admin.get_by_role("row", name="this node")).to_be_visible()
    admin.context.set_offline(True)
    expect(admin.get_by_role("alert")).to_contain_text("does not answer")
    admin.context.set_offline(False)
    expect(admin.get_by_role("alert")).to_have_count(0)


def test_every_page_fits_a_phone(admin):
    admin.set_viewport_size({"width": 360, "height": 720})
    landmarks = {"Overview": ".plot", "Actors": "td", "Storage": ".bar", "Keys": "pre"}
    for name, landmark in (landmarks | {"Search": "form"}).items():
        visit(admin, name)
        expect(admin.locator(f"#page {landmark}").first).to_be_visible()
        assert admin.evaluate("document.documentElement.scrollWidth") <= 360, name
