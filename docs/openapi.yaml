openapi: 3.0.3
info:
  title: CTRM
  version: "1"
  license:
    name: MIT
  description: |
    A document is a named sequence of patches with the timestamps 1, 2, 3, … and no gap.
    Any peer accepts any request. An unknown, repeated or malformed query parameter is refused.
    Every GET but `watch` and `connect` also answers HEAD. `api.md` explains the semantics.
servers:
  - url: http://127.0.0.1:7400
security:
  - {}
  - bearer: []

paths:
  /v1/docs/{name}/patches:
    parameters:
      - $ref: "#/components/parameters/name"
    post:
      operationId: append
      summary: Append one patch
      parameters:
        - $ref: "#/components/parameters/type"
        - $ref: "#/components/parameters/expect"
        - $ref: "#/components/parameters/idempotencyKey"
      requestBody:
        description: The patch, of 1 byte to 16 MiB. Content-Type is ignored.
        required: true
        content:
          application/octet-stream:
            schema: { type: string, format: binary }
          application/json:
            schema: { $ref: "#/components/schemas/ArrayPatch" }
      responses:
        "200": { $ref: "#/components/responses/Update" }
        default: { $ref: "#/components/responses/Problem" }
    get:
      operationId: getPatches
      summary: Read a page of patches
      parameters:
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: Consecutive patches. The page ends with the patch that takes it to 1 MiB.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Page" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/batch:
    parameters:
      - $ref: "#/components/parameters/name"
    post:
      operationId: appendBatch
      summary: Append several patches, all or none, at consecutive timestamps
      parameters:
        - $ref: "#/components/parameters/type"
        - $ref: "#/components/parameters/expect"
        - $ref: "#/components/parameters/idempotencyKey"
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Batch" }
      responses:
        "200": { $ref: "#/components/responses/Update" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/updates/{key}/resolve:
    parameters:
      - $ref: "#/components/parameters/name"
      - name: key
        in: path
        required: true
        description: The update's key, as one percent-encoded segment.
        schema: { $ref: "#/components/schemas/Key" }
    post:
      operationId: resolve
      summary: Settle whether an update committed
      responses:
        "200":
          description: The final outcome. An aborted key can never commit.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Outcome" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}:
    parameters:
      - $ref: "#/components/parameters/name"
    get:
      operationId: getDocument
      summary: Read a document
      parameters:
        - name: at
          in: query
          description: Read as of this timestamp, from `trimmed` to the latest.
          schema: { $ref: "#/components/schemas/Timestamp" }
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: The document.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Document" }
        default: { $ref: "#/components/responses/Problem" }
    delete:
      operationId: deleteDocument
      summary: Drop a document's patches, content and snapshot
      parameters:
        - $ref: "#/components/parameters/idempotencyKey"
      responses:
        "204":
          description: Deleted. The counter and the keys stay.
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/watch:
    parameters:
      - $ref: "#/components/parameters/name"
    get:
      operationId: watch
      summary: Follow a document's patches
      parameters:
        - $ref: "#/components/parameters/after"
        - name: signals
          in: query
          description: Also deliver the signals that are sent while the watch runs.
          schema: { type: boolean, default: false }
        - $ref: "#/components/parameters/token"
        - name: Last-Event-ID
          in: header
          description: The last timestamp received. Overrides `after`.
          schema: { $ref: "#/components/schemas/Timestamp" }
      responses:
        "200":
          description: |
            Server-sent events. Each has the timestamp as its `id` and a StampedPatch as its `data`.
            An event named `signal` has no `id`, and its `data` is `{"signal":BASE64}`.
            The stream ends with an event named `error`, whose `data` is a Problem.
          content:
            text/event-stream: {}
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/signals:
    parameters:
      - $ref: "#/components/parameters/name"
    post:
      operationId: signal
      summary: Send an ephemeral message to a document's watchers
      requestBody:
        required: true
        description: 1 byte to 64 KiB. Content-Type is ignored.
        content:
          application/octet-stream:
            schema: { type: string, format: binary }
      responses:
        "204":
          description: On its way to the watchers that ask for signals, if there are any.
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/snapshot:
    parameters:
      - $ref: "#/components/parameters/name"
    put:
      operationId: putSnapshot
      summary: Store the application's snapshot of a log document
      parameters:
        - name: at
          in: query
          required: true
          description: The timestamp of the last patch that the snapshot covers.
          schema: { $ref: "#/components/schemas/Timestamp" }
        - $ref: "#/components/parameters/idempotencyKey"
      requestBody:
        description: Up to 64 MiB. Content-Type is ignored.
        content:
          application/octet-stream:
            schema: { type: string, format: binary }
      responses:
        "200":
          description: Stored.
          headers:
            Ctrm-Timestamp: { $ref: "#/components/headers/Ctrm-Timestamp" }
          content:
            application/json:
              schema:
                type: object
                required: [timestamp]
                properties:
                  timestamp: { $ref: "#/components/schemas/Timestamp" }
        default: { $ref: "#/components/responses/Problem" }
    get:
      operationId: getSnapshot
      summary: Read the application's snapshot of a log document
      parameters:
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: The snapshot, as it was stored.
          headers:
            Ctrm-Timestamp: { $ref: "#/components/headers/Ctrm-Timestamp" }
          content:
            application/octet-stream:
              schema: { type: string, format: binary }
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/trim:
    parameters:
      - $ref: "#/components/parameters/name"
    post:
      operationId: trim
      summary: Drop old patches
      parameters:
        - name: through
          in: query
          required: true
          description: The timestamp of the last patch to drop.
          schema: { $ref: "#/components/schemas/Timestamp" }
        - $ref: "#/components/parameters/idempotencyKey"
      responses:
        "200":
          description: Trimmed. The content and the counter stay.
          content:
            application/json:
              schema:
                type: object
                required: [trimmed]
                properties:
                  trimmed: { $ref: "#/components/schemas/Timestamp" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/seed:
    parameters:
      - $ref: "#/components/parameters/name"
    put:
      operationId: seed
      summary: Start a name that was never used, as if it had been trimmed
      parameters:
        - name: through
          in: query
          required: true
          description: The timestamp to start at, from 1.
          schema: { $ref: "#/components/schemas/Timestamp" }
        - name: type
          in: query
          description: Without it, the document counts as deleted at that timestamp.
          schema: { $ref: "#/components/schemas/Type" }
        - $ref: "#/components/parameters/idempotencyKey"
      requestBody:
        description: The content at that timestamp. A log has none.
        content:
          "*/*":
            schema: { type: string, format: binary }
      responses:
        "200":
          description: Seeded.
          content:
            application/json:
              schema:
                type: object
                required: [trimmed]
                properties:
                  trimmed: { $ref: "#/components/schemas/Timestamp" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs:
    get:
      operationId: listDocuments
      summary: List documents in byte order of their names
      parameters:
        - name: prefix
          in: query
          description: Only names that start with this.
          schema: { type: string }
        - name: cursor
          in: query
          description: The `cursor` of the previous page.
          schema: { type: string }
        - name: deleted
          in: query
          description: Include deleted documents, with an empty `type`.
          schema: { type: boolean, default: false }
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/stale"
      responses:
        "200":
          description: A page of documents.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Listing" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/docs/{name}/group:
    parameters:
      - $ref: "#/components/parameters/name"
    get:
      operationId: locate
      summary: Find the group that holds, or would hold, a document
      responses:
        "200":
          description: The group.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Group" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/status:
    get:
      operationId: status
      summary: Describe this peer and its own groups
      responses:
        "200":
          description: This peer's view, which needs no quorum.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Status" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/cluster:
    get:
      operationId: cluster
      summary: Describe every peer and group that this peer can find
      responses:
        "200":
          description: The peers' own accounts, which need no quorum.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Cluster" }
        default: { $ref: "#/components/responses/Problem" }

  /v1/leave:
    post:
      operationId: leave
      summary: Hand over every replica of this peer, and stop it
      responses:
        "204":
          description: The peer holds no replica, and is stopping.
        default: { $ref: "#/components/responses/Problem" }

  /v1/recover:
    get:
      operationId: lostGroups
      summary: List the groups that have no majority within reach
      responses:
        "200":
          description: Each group, and what it could be revived from.
          content:
            application/json:
              schema:
                type: object
                required: [groups]
                properties:
                  groups:
                    type: array
                    items:
                      type: object
                      required: [prefix, lost, survivors, keeper]
                      properties:
                        prefix: { type: string }
                        lost: { type: array, items: { type: string } }
                        survivors: { type: array, items: { type: string } }
                        keeper: { type: string, description: Empty if no replica is left. }
        default: { $ref: "#/components/responses/Problem" }
    post:
      operationId: recover
      summary: Revive a group from its keeper alone, which may lose acknowledged updates
      parameters:
        - { name: prefix, in: query, schema: { type: string } }
        - { name: keeper, in: query, schema: { type: string } }
      responses:
        "204":
          description: Revived.
        default: { $ref: "#/components/responses/Problem" }

  /v1/connect:
    get:
      operationId: connect
      summary: Open a WebSocket
      parameters:
        - $ref: "#/components/parameters/token"
      responses:
        "101":
          description: The connection carries the protocol that `websocket.md` describes.
        default: { $ref: "#/components/responses/Problem" }

  /healthz:
    get:
      operationId: health
      summary: Check that the peer is alive
      security: []
      responses:
        "200": { $ref: "#/components/responses/Probe" }
        default: { $ref: "#/components/responses/Problem" }

  /readyz:
    get:
      operationId: readiness
      summary: Check that the peer has joined and can serve
      security: []
      responses:
        "200": { $ref: "#/components/responses/Probe" }
        default: { $ref: "#/components/responses/Problem" }

  /metrics:
    get:
      operationId: metrics
      summary: Read the peer's metrics
      responses:
        "200":
          description: Prometheus metrics.
          content:
            text/plain:
              schema: { type: string }
        default: { $ref: "#/components/responses/Problem" }

  /:
    get:
      operationId: index
      summary: Find the main routes
      description: A request whose `Accept` prefers `text/html` to `application/json` gets the web console instead, and needs no token.
      responses:
        "200":
          description: The service's name and a few paths.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: { type: string }
            text/html: {}
        default: { $ref: "#/components/responses/Problem" }

components:
  securitySchemes:
    bearer:
      description: A token from `ctrm token`, which a peer that runs with `--auth` requires. `access.md` has the scopes.
      type: http
      scheme: bearer
      bearerFormat: JWT

  parameters:
    token:
      name: token
      in: query
      description: The token, for a browser, which cannot set `Authorization` on this route.
      schema: { type: string }
    name:
      name: name
      in: path
      required: true
      description: The document's name, as one percent-encoded segment. `team/notes` is `team%2Fnotes`.
      schema: { $ref: "#/components/schemas/Name" }
    type:
      name: type
      in: query
      description: Must match an existing document. The default is the document's own type, or `log` for a new one.
      schema: { $ref: "#/components/schemas/Type" }
    expect:
      name: expect
      in: query
      description: Commit only if this is the document's timestamp, which is 0 for a name that was never used.
      schema: { $ref: "#/components/schemas/Timestamp" }
    idempotencyKey:
      name: Idempotency-Key
      in: header
      description: Makes retries of this write take effect once. Taken literally, quotes included.
      schema: { $ref: "#/components/schemas/Key" }
    after:
      name: after
      in: query
      description: Start with the patch after this timestamp. The default is 0.
      schema: { $ref: "#/components/schemas/Timestamp" }
    limit:
      name: limit
      in: query
      description: The most rows in the page. Anything above 10,000 means 10,000.
      schema: { type: integer, minimum: 1, default: 1000 }
    stale:
      name: stale
      in: query
      description: Read from any reachable replica, which may be behind.
      schema: { type: boolean, default: false }

  headers:
    Ctrm-Timestamp:
      description: The timestamp of the last patch that the snapshot covers.
      required: true
      schema: { $ref: "#/components/schemas/Timestamp" }

  responses:
    Update:
      description: The update is committed.
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Update" }
    Probe:
      description: The check passed.
      content:
        application/json:
          schema:
            type: object
            required: [status]
            properties:
              status: { type: string, enum: [alive, ready] }
    Problem:
      description: The request failed. A write was not applied, unless `code` is `outcome_unknown` or `internal`.
      headers:
        Retry-After:
          description: Seconds to wait, with `overloaded`.
          schema: { type: integer }
        WWW-Authenticate:
          description: A `Bearer` challenge, with `unauthorized`.
          schema: { type: string }
      content:
        application/problem+json:
          schema: { $ref: "#/components/schemas/Problem" }

  schemas:
    Name:
      description: 1 to 512 bytes of UTF-8 without control characters, other than `.` and `..`.
      type: string
      minLength: 1
      maxLength: 512
    Key:
      description: 1 to 256 bytes of UTF-8 without control characters.
      type: string
      minLength: 1
      maxLength: 256
    Timestamp: { type: integer, format: int64, minimum: 0 }
    Type: { type: string, enum: [log, text, json] }
    ArrayPatch:
      description: Splices `[position, deleted, "inserted"]` for `text`, an RFC 6902 JSON Patch for `json`.
      type: array
      items: {}
    Patch:
      description: Base64 for `log`, an array for the other types.
      oneOf:
        - { type: string, format: byte }
        - $ref: "#/components/schemas/ArrayPatch"
    Batch:
      type: object
      required: [patches]
      additionalProperties: false
      properties:
        patches:
          description: All strings or all arrays, of at most 16 MiB once decoded.
          type: array
          minItems: 1
          maxItems: 10000
          items: { $ref: "#/components/schemas/Patch" }
    Update:
      type: object
      required: [first, last]
      properties:
        first: { $ref: "#/components/schemas/Timestamp" }
        last: { $ref: "#/components/schemas/Timestamp" }
        duplicate:
          description: Present, and true, if the key had committed before.
          type: boolean
    Outcome:
      description: Only a committed update has `first` and `last`.
      type: object
      required: [outcome]
      properties:
        outcome: { type: string, enum: [committed, aborted] }
        first: { $ref: "#/components/schemas/Timestamp" }
        last: { $ref: "#/components/schemas/Timestamp" }
    Document:
      type: object
      required: [name, type, timestamp, trimmed, content]
      properties:
        name: { $ref: "#/components/schemas/Name" }
        type: { $ref: "#/components/schemas/Type" }
        timestamp: { $ref: "#/components/schemas/Timestamp" }
        trimmed: { $ref: "#/components/schemas/Timestamp" }
        content:
          description: Null for `log`, a string for `text`, any value for `json`.
          nullable: true
    StampedPatch:
      type: object
      required: [timestamp, patch]
      properties:
        timestamp: { $ref: "#/components/schemas/Timestamp" }
        patch: { $ref: "#/components/schemas/Patch" }
    Page:
      description: The outer `timestamp` is the document's latest.
      type: object
      required: [timestamp, patches]
      properties:
        timestamp: { $ref: "#/components/schemas/Timestamp" }
        patches:
          type: array
          items: { $ref: "#/components/schemas/StampedPatch" }
    Listing:
      type: object
      required: [docs]
      properties:
        docs:
          type: array
          items:
            type: object
            required: [name, type, timestamp]
            properties:
              name: { $ref: "#/components/schemas/Name" }
              type: { type: string, enum: [log, text, json, ""] }
              timestamp: { $ref: "#/components/schemas/Timestamp" }
        cursor:
          description: Absent on the last page.
          type: string
    Group:
      type: object
      required: [prefix, responsible, members]
      properties:
        prefix:
          description: The group's part of the hash space, in binary digits.
          type: string
          pattern: "^[01]*$"
        responsible:
          description: The responsible peer, or empty while there is none.
          type: string
        members:
          type: array
          items:
            type: object
            required: [peer, voter]
            properties:
              peer: { type: string }
              voter: { type: boolean }
        placement:
          description: When a name is located, the policy that chooses the members.
          type: string
        reasons:
          description: When a name is located, why each member is one, by peer. The wording may change.
          type: object
          additionalProperties: { type: string }
    Status:
      type: object
      required: [peer, cluster, version, addresses, groups]
      properties:
        peer: { type: string }
        cluster: { type: string }
        version: { type: string }
        addresses:
          description: The multiaddrs at which other peers join this one.
          type: array
          items: { type: string }
        groups:
          type: array
          items: { $ref: "#/components/schemas/Group" }
    Cluster:
      type: object
      required: [peer, cluster, version, addresses, peers, groups]
      properties:
        peer: { type: string }
        cluster: { type: string }
        version: { type: string }
        addresses:
          type: array
          items: { type: string }
        peers:
          type: array
          items:
            type: object
            required: [peer, reachable, leaving, url, version, groups]
            properties:
              peer: { type: string }
              reachable: { type: boolean }
              leaving: { type: boolean }
              url: { type: string }
              version: { type: string }
              groups: { type: integer, description: The number of replicas that it holds. }
              used_bytes: { type: integer, description: About what they take. }
              capacity_bytes: { type: integer }
              zone: { type: string }
              disk_stuck: { type: boolean, description: Its disk has stopped finishing writes. }
        groups:
          type: array
          items:
            type: object
            required: [prefix, responsible, members, replicas, under_replicated, available]
            properties:
              prefix: { type: string }
              responsible: { type: string }
              replicas: { type: integer, description: The number of voters that it should have. }
              under_replicated: { type: boolean }
              available: { type: boolean }
              placement: { type: string }
              availability:
                description: What the size is based on, if it adapts and there is an estimate.
                type: object
                required: [target, peers, size, majority, met]
                properties:
                  target: { type: number, description: The wanted chance of a live majority. }
                  peers: { type: number, description: The estimated share of peers that are online. }
                  size: { type: integer, description: "The smallest size that meets the target, or else the one that the group settles for." }
                  majority: { type: number, description: The best chance of a live majority up to that size. }
                  met: { type: boolean }
              members:
                type: array
                items:
                  type: object
                  required: [peer, voter, suspected, lag]
                  properties:
                    peer: { type: string }
                    voter: { type: boolean }
                    suspected: { type: boolean }
                    lag: { type: integer, description: Committed entries that it is not known to have. }
    Problem:
      description: RFC 9457. `conflict` adds `timestamp`, `trimmed` adds `trimmed`, and `outcome_unknown` adds `key`.
      type: object
      required: [type, title, status, detail, code]
      properties:
        type: { type: string }
        title: { type: string }
        status: { type: integer }
        detail:
          description: The cause and the way out. The wording may change.
          type: string
        code:
          type: string
          enum:
            - invalid
            - unauthorized
            - forbidden
            - not_found
            - conflict
            - wrong_type
            - aborted
            - trimmed
            - too_large
            - bad_patch
            - key_reused
            - overloaded
            - internal
            - unavailable
            - outcome_unknown
            - disk_full
            - cannot_leave
        timestamp: { $ref: "#/components/schemas/Timestamp" }
        trimmed: { $ref: "#/components/schemas/Timestamp" }
        key: { $ref: "#/components/schemas/Key" }
