// Reads each request, and logs its event and attempt. The test fills in the port.
const log = require("node:fs").createWriteStream("seen.log");
const server = require("node:http").createServer((request, response) => {
  request.resume().on("end", () => {
    log.write(`${request.headers["x-hookflume-event-id"]}/${request.headers["x-hookflume-attempt"]}\n`);
    response.end("ok");
  });
});
server.keepAliveTimeout = 50;
server.keepAliveTimeoutBuffer = 0;
server.listen(PORT, "127.0.0.1");
