"""Prints every endpoint of a Svix environment, one JSON object a line, for `hookflume endpoints import`.

Set SVIX_AUTH_TOKEN, and SVIX_SERVER_URL to your region's API or your own server. The output holds signing secrets.
"""

import json
import os
import sys
import time
import urllib.error
import urllib.parse
import urllib.request

API = os.environ["SVIX_SERVER_URL"].rstrip("/") + "/api/v1"
HEADERS = {"Authorization": "Bearer " + os.environ["SVIX_AUTH_TOKEN"], "User-Agent": "hookflume-svix-export"}


def get(path, may_be_missing=False):
    for wait in (1, 2, 4, 8, 16, None):
        try:
            with urllib.request.urlopen(urllib.request.Request(API + path, headers=HEADERS), timeout=30) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            if may_be_missing and error.code in (404, 501):
                return {}
            if wait is None or error.code != 429 and error.code < 500:
                sys.exit(f"The export is not complete. GET {path}: {error}")
            time.sleep(wait)


def every(path):
    query = {"limit": 250}
    while True:
        page = get(path + "?" + urllib.parse.urlencode(query))
        yield from page["data"]
        if page["done"]:
            return
        query["iterator"] = page["iterator"]


for app in every("/app"):
    tenant = app.get("uid") or app["id"]
    for endpoint in every(f"/app/{app['id']}/endpoint"):
        path = f"/app/{app['id']}/endpoint/{endpoint['id']}"
        headers = get(path + "/headers")
        endpoint.update(tenant=tenant, secret=get(path + "/secret")["key"], headers=headers["headers"])
        # To Svix, no list means every type. Older versions call the list filterTypes.
        if not endpoint.get("eventTypes") and not endpoint.get("filterTypes"):
            endpoint["events"] = ["*"]
        if headers["sensitive"]:
            print(f"{tenant} {endpoint['id']}: Svix hides the headers {headers['sensitive']}; add them by hand", file=sys.stderr)
        if get(path + "/transformation", may_be_missing=True).get("enabled"):
            print(f"{tenant} {endpoint['id']}: it has a transformation; write it again as a transform", file=sys.stderr)
        print(json.dumps(endpoint))
