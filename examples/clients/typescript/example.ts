// Creates an endpoint for RECEIVER_URL, publishes five events, and pages through their deliveries.
import { setTimeout as sleep } from "node:timers/promises";
import createClient from "openapi-fetch";
import type { paths } from "./hookflume.js";

const api = createClient<paths>({
  baseUrl: process.env.HOOKFLUME_URL,
  headers: { Authorization: `Bearer ${process.env.HOOKFLUME_API_KEY}` },
});

const created = await api.POST("/api/v1/webhooks", { body: { url: process.env.RECEIVER_URL!, events: ["order.*"] } });
if (created.error) throw new Error(created.error.message);
console.log("endpoint", created.data.id, created.data.secret);

for (let order = 1; order <= 5; order++) {
  const published = await api.POST("/api/v1/events", { body: { type: "order.paid", data: { order } } });
  if (published.error) throw new Error(published.error.message);
}

async function* delivered(id: string) {
  let cursor: string | undefined;
  do {
    const page = await api.GET("/api/v1/webhooks/{id}/deliveries", {
      params: { path: { id }, query: { status: "delivered", limit: 2, cursor } },
    });
    if (page.error) throw new Error(page.error.message);
    yield* page.data;
    const next = page.response.headers.get("Link")?.match(/<(.*)>/)?.[1];
    cursor = next && new URL(next).searchParams.get("cursor")!;
  } while (cursor);
}

// History is up to two seconds behind.
let lines: string[] = [];
for (let tries = 0; lines.length < 5 && tries < 120; tries++) {
  await sleep(500);
  lines = [];
  for await (const delivery of delivered(created.data.id)) lines.push(`${delivery.status} ${delivery.event_id}`);
}
console.log(lines.join("\n"));
