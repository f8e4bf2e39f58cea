"""Creates an endpoint for RECEIVER_URL, publishes five events, and pages through their deliveries."""

import os
import time
from urllib.parse import parse_qs, urlsplit

from hookflume_client import AuthenticatedClient
from hookflume_client.api.events import publish
from hookflume_client.api.webhooks import create_endpoint, list_deliveries
from hookflume_client.models import Event, ListDeliveriesStatus, NewEndpoint, Problem
from hookflume_client.types import UNSET

api = AuthenticatedClient(os.environ["HOOKFLUME_URL"], token=os.environ["HOOKFLUME_API_KEY"])


def checked(answer):
    if isinstance(answer, Problem):
        raise SystemExit(answer.message)
    return answer


endpoint = checked(create_endpoint.sync(client=api, body=NewEndpoint(url=os.environ["RECEIVER_URL"], events=["order.*"])))
print("endpoint", endpoint.id, endpoint.secret)

for order in range(1, 6):
    checked(publish.sync(client=api, body=Event(type_="order.paid", data={"order": order})))


def delivered(endpoint_id):
    cursor = UNSET
    while True:
        page = list_deliveries.sync_detailed(endpoint_id, client=api, status=ListDeliveriesStatus.DELIVERED, limit=2, cursor=cursor)
        yield from checked(page.parsed)
        if not (link := page.headers.get("Link")):
            return
        cursor = parse_qs(urlsplit(link[1 : link.index(">")]).query)["cursor"][0]


# History is up to two seconds behind.
for _ in range(120):
    time.sleep(0.5)
    if len(deliveries := list(delivered(endpoint.id))) == 5:
        break
for delivery in deliveries:
    print(delivery.status, delivery.event_id)
