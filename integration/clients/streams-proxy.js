// A load balancer with no stickiness, for the tests of streams.
import { once } from "node:events";
import { Agent, createServer, request } from "node:http";
import { pipeline } from "node:stream";

/**
 * Sends each request to the next of the peers.
 * @param {string[]} urls
 */
export async function roundRobin(urls) {
  const agent = new Agent({ keepAlive: true });
  let count = 0;
  const server = createServer((incoming, outgoing) => {
    const turn = count++ % urls.length;
    const { method, headers, url: path } = incoming;
    const onward = request(urls[turn], { method, headers, path, agent }, (reply) => {
      outgoing.writeHead(reply.statusCode ?? 502, reply.headers).flushHeaders();
      pipeline(reply, outgoing, () => {});
    });
    onward.on("error", () => outgoing.destroy());
    outgoing.on("close", () => outgoing.writableFinished || onward.destroy());
    incoming.pipe(onward);
  });
  // Closing an idle connection would race with the client's next request on it.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    async close() {
      server.close().closeAllConnections();
      agent.destroy();
      await once(server, "close");
    },
  };
}
