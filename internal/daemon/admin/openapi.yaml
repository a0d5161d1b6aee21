openapi: 3.1.0
info:
  title: cardd admin API
  version: "1"
  description: Any node manages the whole cluster. Requests through the node's Unix socket need no token.
  license: {name: Apache-2.0, identifier: Apache-2.0}
security:
  - token: []
paths:
  /readyz:
    get:
      operationId: ready
      summary: Whether the cluster has formed and this node serves its volumes
      security: []
      responses:
        "200": {description: OK, content: {text/plain: {}}}
        "503": {description: The reason why not, content: {text/plain: {}}}
  /metrics:
    get:
      operationId: metrics
      summary: Metrics for Prometheus
      security: []
      responses:
        "200": {description: OK, content: {text/plain: {}}}
  /v1/status:
    get:
      operationId: status
      summary: This node's view of the cluster
      security: []
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Status'}}}}
  /v1/openapi.json:
    get:
      operationId: describe
      summary: This description
      security: []
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: object}}}}
  /v1/volumes:
    get:
      operationId: listVolumes
      summary: List the volumes
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Volume'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: createVolume
      summary: Create a volume or a clone
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CreateVolume'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: showVolume
      summary: Describe a volume
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
    patch:
      operationId: setVolume
      summary: Change settings, as a JSON merge patch in which null restores a default
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Settings'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
    delete:
      operationId: deleteVolume
      summary: Delete a volume that is not attached, and the files that cardd made for it
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/retire:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: retireVolume
      summary: Delete a volume that is not attached, but keep its snapshots
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/resize:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: resizeVolume
      summary: Grow a volume
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Resize'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/move:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: moveVolume
      summary: Hand a volume to another node
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Move'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/rename:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: renameVolume
      summary: Give a volume that is not attached, and its target, another name
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Rename'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/rollback:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: rollBackVolume
      summary: Return a volume that is not attached to one of its snapshots
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Rollback'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/recover:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: recoverVolume
      summary: Bring a volume online although its journal is lost, or a layer was replaced
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Recover'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/flatten:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: flattenVolume
      summary: Make a clone independent of its source
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/verify:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: verifyVolume
      summary: Compare every byte of a volume's sealed layers with their digests
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/export:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: exportVolume
      summary: Copy a volume or snapshot to a new file
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Export'}}}}
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/import:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: importVolume
      summary: Make a new volume of an image
      requestBody:
        description: One line of JSON as in the schema Import, then an image stream (docs/api.md) or raw_length plain bytes
        content: {application/octet-stream: {}}
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/download:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: downloadVolume
      summary: Stream a volume or snapshot to the caller
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Download'}}}}
      responses:
        "200": {description: An image stream (docs/api.md). Only its end frame means success., content: {application/octet-stream: {}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/hints:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: hint
      summary: Queue ranges for prefetch
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Hints'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/HintsTaken'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/warm:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: warm
      summary: Load a volume into the cluster's cache
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Warm'}}}}
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/snapshots:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: listSnapshots
      summary: List the snapshots of a volume, and of deleted ones of its name
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/ListedSnapshot'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: createSnapshot
      summary: Take a snapshot
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CreateSnapshot'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Snapshot'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/snapshots/{snapshot}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: snapshot, in: path, required: true, schema: {type: string}}
    delete:
      operationId: deleteSnapshot
      summary: Delete a snapshot and merge its layer
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/snapshots:
    get:
      operationId: listAllSnapshots
      summary: List every snapshot, with what deleting it would free
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/ListedSnapshot'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: createSnapshots
      summary: Take a snapshot of several volumes at one instant
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CreateSnapshots'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/ListedSnapshot'}}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/snapshots/diff:
    get:
      operationId: diffSnapshots
      summary: The ranges in which two snapshots, each a VOLUME@SNAPSHOT, may differ
      parameters:
        - {name: from, in: query, required: true, schema: {type: string}}
        - {name: to, in: query, required: true, schema: {type: string}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Diff'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/backups:
    get:
      operationId: listBackups
      summary: List the backups in the store
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Backup'}}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/backups/init:
    post:
      operationId: initBackups
      summary: Begin anew in a backup store that was emptied
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/backups/{name}/{snapshot}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: snapshot, in: path, required: true, schema: {type: string}}
    get:
      operationId: showBackup
      summary: Describe a backup
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Backup'}}}}
        default: {$ref: '#/components/responses/Failure'}
    put:
      operationId: createBackup
      summary: Back the snapshot up
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
    delete:
      operationId: deleteBackup
      summary: Delete a backup, and free what no other needs
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/DeleteBackup'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/backups/{name}/{snapshot}/verify:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: snapshot, in: path, required: true, schema: {type: string}}
    post:
      operationId: verifyBackup
      summary: Read all of a backup back
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/backups/{name}/{snapshot}/restore:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: snapshot, in: path, required: true, schema: {type: string}}
    post:
      operationId: restoreBackup
      summary: Make a new volume of a backup; settings are a merge patch to the backup's
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Restore'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/pool:
    get:
      operationId: showPool
      summary: The room in this node's pool
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/PoolSpace'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/pool/check:
    post:
      operationId: checkPool
      summary: Verify the metadata of this node's pool, and find leaks
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CheckPool'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/PoolCheck'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/pool/accept:
    post:
      operationId: acceptPool
      summary: Make whatever is at this node's pool path a pool of the cluster
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Pool'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/pool/adopt:
    post:
      operationId: adoptPool
      summary: Take over this node's pool, with every volume and snapshot that it describes
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Adoption'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/cache/drop:
    post:
      operationId: dropCache
      summary: Forget what every node caches
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/DropCache'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/nodes/{name}/drain:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: drainNode
      summary: Move a node's volumes and blocks away, or undo that
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Drain'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/nodes/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    delete:
      operationId: removeNode
      summary: Remove a node from the cluster
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/key:
    put:
      operationId: rotateKey
      summary: Move every node to a new cluster key
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/RotateKey'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/doctor:
    get:
      operationId: diagnose
      summary: Run the checks that need a running cluster
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Finding'}}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/tokens:
    get:
      operationId: listTokens
      summary: List the volunteers' tokens
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Token'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: issueToken
      summary: Issue a token for volunteers
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/IssueToken'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Token'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/tokens/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    delete:
      operationId: revokeToken
      summary: Revoke a token
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/buffers/{key}:
    parameters:
      - {name: key, in: path, required: true, schema: {type: string}}
    put:
      operationId: putBuffer
      summary: Store a buffer in the volunteers' memory
      parameters:
        - {name: reliability, in: query, schema: {enum: [low, medium, high], default: high}}
      requestBody: {content: {application/octet-stream: {}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
    get:
      operationId: getBuffer
      summary: Read a buffer
      responses:
        "200": {description: OK, content: {application/octet-stream: {}}}
        default: {$ref: '#/components/responses/Failure'}
    delete:
      operationId: deleteBuffer
      summary: Delete a buffer
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /debug/pprof/{profile}:
    parameters:
      - {name: profile, in: path, required: true, schema: {type: string}}
    get:
      operationId: profile
      summary: A Go runtime profile, such as heap, goroutine or profile
      responses:
        "200": {description: OK, content: {application/octet-stream: {}}}
        default: {$ref: '#/components/responses/Failure'}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The content of admin.token in the node's data directory}
  responses:
    Failure:
      description: >-
        400 bad request, 401 no or wrong token, 404 no such thing, 409 not in this state,
        413 too large or over quota, 422 download it instead, 503 try again
      content: {application/json: {schema: {$ref: '#/components/schemas/Failure'}}}
    Progress:
      description: One event a line. The last has finished or error. Closing the connection cancels the work.
      content: {application/x-ndjson: {schema: {$ref: '#/components/schemas/Event'}}}
  schemas:
    Size:
      type: [integer, string]
      description: Bytes, or text with a unit such as "10GiB". Every unit is binary.
    Status:
      type: object
      properties:
        node: {type: string}
        version: {type: string}
        leader: {type: string}
        quorum: {type: boolean}
        warnings: {type: array, items: {type: string}}
        members: {type: array, items: {$ref: '#/components/schemas/Member'}}
        volumes: {type: array, items: {$ref: '#/components/schemas/Volume'}}
        reads: {$ref: '#/components/schemas/Reads'}
        latency: {$ref: '#/components/schemas/Latency'}
        cache: {$ref: '#/components/schemas/Cache'}
        bank: {$ref: '#/components/schemas/BankStatus'}
    Member:
      type: object
      properties:
        name: {type: string}
        role: {type: string, enum: [node, volunteer]}
        state: {type: string, enum: [alive, failed, left]}
        address: {type: string}
        portal: {type: string}
        domain: {type: string}
        version: {type: string}
        voter: {type: boolean}
        draining: {type: boolean}
        cache_role: {type: string}
        memory: {type: integer}
    Volume:
      type: object
      allOf: [{$ref: '#/components/schemas/Settings'}]
      properties:
        name: {type: string}
        size: {type: integer}
        owner: {type: string}
        id: {type: string}
        target: {type: string}
        sector_size: {type: integer}
        read_only: {type: boolean}
        term: {type: integer}
        pinned: {type: boolean}
        restored_from: {type: string}
        existed: {type: boolean, description: In the answer to a restore that found the volume there and changed nothing}
        restoring: {$ref: '#/components/schemas/Restoring'}
        source: {type: string}
        source_deleted: {type: boolean}
        merging: {$ref: '#/components/schemas/Merge'}
        state: {type: string, enum: [online, degraded, waiting, offline]}
        reason: {type: string}
        layers: {type: array, items: {$ref: '#/components/schemas/Layer'}}
        snapshots: {type: array, items: {$ref: '#/components/schemas/Snapshot'}}
        sessions: {type: array, items: {$ref: '#/components/schemas/Session'}}
        write_back: {$ref: '#/components/schemas/WriteBack'}
    Layer:
      type: object
      properties:
        backend: {type: string}
        format: {type: string, enum: [raw, qcow2]}
        sealed: {type: boolean}
        disk_node: {type: string}
        created: {type: boolean}
    ListedSnapshot:
      type: object
      allOf: [{$ref: '#/components/schemas/Snapshot'}]
      properties:
        volume: {type: string}
        volume_deleted: {type: boolean}
        frees: {type: integer, description: The bytes that deleting only this snapshot would free. Missing if they could not be counted.}
    Snapshot:
      type: object
      properties:
        automatic: {type: boolean, description: It was taken for a clone and goes with that.}
        name: {type: string}
        size: {type: integer}
        created: {type: string, format: date-time}
        scheduled: {type: boolean}
    Session:
      type: object
      properties:
        node: {type: string}
        initiator: {type: string}
        address: {type: string}
    WriteBack:
      type: object
      properties:
        active: {type: boolean}
        reason: {type: string}
        dirty_bytes: {type: integer}
        dirty_seconds: {type: number, description: The age of the oldest dirty data}
        drain_seconds: {type: number, description: What all of it would take at the disk's recent rate}
        alone: {type: boolean, description: Only the owner has some of the journal}
        tolerance: {type: integer}
        holders: {type: array, items: {type: string}}
    Reads:
      type: object
      description: Bytes that this node's reads took from each source since it started
      properties:
        ram: {type: integer}
        ssd: {type: integer}
        peer: {type: integer}
        volunteer: {type: integer}
        disk: {type: integer}
    Latency:
      type: object
      description: The recent time of one read, in seconds
      properties:
        ssd: {type: number}
        peer: {type: number}
        volunteer: {type: number}
        disk: {type: number}
    Cache:
      type: object
      properties:
        memory: {type: integer}
        memory_used: {type: integer}
        disk: {type: integer}
        disk_used: {type: integer}
    BankStatus:
      type: object
      properties:
        capacity: {type: integer}
        used: {type: integer}
        stripes: {type: integer}
        degraded_stripes: {type: integer}
        levels: {type: array, items: {$ref: '#/components/schemas/BankLevel'}}
        accounts: {type: array, items: {$ref: '#/components/schemas/Account'}}
    BankLevel:
      type: object
      properties:
        level: {type: string}
        met: {type: boolean}
        data_shards: {type: integer}
        parity_shards: {type: integer}
        survival: {type: number}
    Account:
      type: object
      properties:
        name: {type: string}
        present: {type: boolean}
        memory: {type: integer}
        used: {type: integer}
        since: {type: string, format: date-time}
        until: {type: string, format: date-time}
        loss_rate: {type: number}
        byte_hours: {type: number}
        promises_kept: {type: integer}
        promises_broken: {type: integer}
        wrong_replies: {type: integer}
    CreateVolume:
      type: object
      allOf: [{$ref: '#/components/schemas/Settings'}]
      required: [name]
      properties:
        name: {type: string}
        backend: {type: string}
        format: {type: string, enum: [raw, qcow2]}
        size: {$ref: '#/components/schemas/Size'}
        from: {type: string}
        read_only: {type: boolean}
        sector_size: {type: integer}
        disk_node: {type: string}
        no_allow: {type: boolean, description: A clone does not inherit its source's allow list}
        no_chap: {type: boolean, description: A clone does not inherit its source's CHAP credentials}
        take_over: {type: boolean, description: Accept a backend that another cluster has claimed}
    Adoption:
      type: object
      properties:
        pool: {$ref: '#/components/schemas/Pool'}
        volumes: {type: array, items: {type: string}, description: Entered or brought up to date}
        kept_snapshots: {type: array, items: {type: string}, description: Those of deleted volumes}
        need_secret: {type: array, items: {type: string}, description: Closed until they get a new CHAP secret}
        may_lack_writes: {type: array, items: {type: string}, description: They lack what was only in a journal}
        warnings: {type: array, items: {type: string}}
    PoolSpace:
      type: object
      description: In bytes
      properties:
        id: {type: string}
        path: {type: string}
        size: {type: integer, format: int64}
        used: {type: integer, format: int64}
        free: {type: integer, format: int64}
        provisioned: {type: integer, format: int64, description: The sum of the sizes of its volumes}
    CheckPool:
      type: object
      properties:
        free_leaks: {type: boolean, description: Give leaked space back to a pool on a device}
    PoolCheck:
      type: object
      properties:
        layers: {type: integer}
        problems: {type: array, items: {type: string}, description: What is damaged or missing}
        orphans: {type: array, items: {type: string}, description: Layers that no volume has}
        leaked: {type: integer, format: int64, description: The bytes of orphans and those that no layer has}
        freed: {type: boolean}
    Pool:
      type: object
      properties:
        id: {type: string}
        path: {type: string}
    Range:
      type: object
      description: A run of bytes
      required: [offset, length]
      properties:
        offset: {type: integer}
        length: {type: integer}
    Warm:
      type: object
      description: A range, the boot profile, or with neither, the whole volume
      properties:
        range: {$ref: '#/components/schemas/Range'}
        profile: {type: boolean}
    Token:
      type: object
      properties:
        id: {type: string}
        name: {type: string}
        token: {type: string}
        expires: {type: string, format: date-time}
        revoked: {type: boolean}
    Finding:
      type: object
      properties:
        check: {type: string}
        ok: {type: boolean}
        detail: {type: string}
        fix: {type: string}
    Resize:
      type: object
      required: [size]
      properties:
        size: {$ref: '#/components/schemas/Size'}
    Move:
      type: object
      required: [node]
      properties:
        node: {type: string}
        pin: {type: boolean}
    Export:
      type: object
      required: [path]
      properties:
        snapshot: {type: string}
        path: {type: string}
        format: {type: string, enum: [raw, qcow2]}
    Import:
      type: object
      allOf: [{$ref: '#/components/schemas/Settings'}]
      properties:
        size: {$ref: '#/components/schemas/Size'}
        read_only: {type: boolean}
        sector_size: {type: integer}
        raw_length: {type: integer, description: So many plain bytes follow in place of an image stream}
    Download:
      type: object
      properties:
        snapshot: {type: string}
    Recover:
      type: object
      required: [accept_loss]
      properties:
        accept_loss: {type: boolean}
    CreateSnapshot:
      type: object
      required: [name]
      properties:
        name: {type: string}
    CreateSnapshots:
      type: object
      required: [volumes, name]
      properties:
        volumes: {type: array, items: {type: string}, minItems: 1, maxItems: 64}
        name: {type: string}
    Rollback:
      type: object
      required: [snapshot]
      properties:
        snapshot: {type: string}
    Rename:
      type: object
      required: [name]
      properties:
        name: {type: string}
    Diff:
      type: object
      properties:
        ranges: {type: array, items: {$ref: '#/components/schemas/Range'}, maxItems: 262144}
    Hints:
      type: object
      required: [ranges]
      properties:
        ranges: {type: array, items: {$ref: '#/components/schemas/Range'}, maxItems: 65536}
    HintsTaken:
      type: object
      properties:
        accepted: {type: integer}
    DropCache:
      type: object
      properties:
        volume: {type: string}
    Drain:
      type: object
      properties:
        undo: {type: boolean}
    RotateKey:
      type: object
      required: [key]
      properties:
        key: {type: string}
    IssueToken:
      type: object
      properties:
        name: {type: string}
        lifetime: {type: string, default: 24h}
    Failure:
      type: object
      properties:
        error: {type: string}
    Event:
      type: object
      properties:
        done: {type: integer}
        total: {type: integer}
        finished: {type: boolean}
        error: {type: string}
    Settings:
      type: object
      properties:
        policy: {type: string, enum: [none, local, hdc, hscc, gms]}
        prefetch: {type: string, enum: ["off", auto]}
        write: {type: string, enum: [through, back]}
        flush: {type: string, enum: [disk, journal, peers]}
        reliability: {type: string, enum: [low, medium, high]}
        iops: {type: integer}
        bandwidth: {$ref: '#/components/schemas/Size'}
        allow: {type: array, items: {type: string}}
        chap: {$ref: '#/components/schemas/CHAP'}
        schedules: {type: array, maxItems: 8, items: {$ref: '#/components/schemas/Schedule'}}
    Backup:
      type: object
      properties:
        name: {type: string, description: VOLUME@SNAPSHOT}
        volume: {type: string}
        snapshot: {type: string}
        id: {type: string}
        size: {type: integer}
        sector_size: {type: integer}
        data: {type: integer, description: The size without the holes}
        stored: {type: integer, description: What making it added to the store}
        taken: {type: string, format: date-time}
        created: {type: string, format: date-time}
        scheduled: {type: boolean}
        settings: {$ref: '#/components/schemas/Settings'}
        damage: {type: string, description: Set if it cannot be read or has failed its last verification}
        restores: {type: array, items: {$ref: '#/components/schemas/Restoring'}}
    Merge:
      type: object
      properties:
        kind: {type: string, enum: [merge, flatten, restore]}
        done: {type: integer}
        total: {type: integer, description: 0 until it runs}
        waiting: {type: string}
    Restoring:
      type: object
      properties:
        volume: {type: string}
        done: {type: integer}
        total: {type: integer, description: 0 until it is known}
    Restore:
      type: object
      required: [name]
      allOf: [{$ref: '#/components/schemas/Settings'}]
      properties:
        name: {type: string}
    DeleteBackup:
      type: object
      properties:
        force: {type: boolean}
    Schedule:
      type: object
      properties:
        every: {type: string, description: An interval such as 15m or 1d}
        cron: {type: string, description: Five fields in UTC; or after CRON_TZ=ZONE in that zone}
        keep: {type: integer, minimum: 1, maximum: 230}
        backup: {type: boolean}
    CHAP:
      type: object
      properties:
        user: {type: string}
        secret: {type: string, minLength: 12, maxLength: 255, writeOnly: true}
        mutual_user: {type: string}
        mutual_secret: {type: string, minLength: 12, maxLength: 255, writeOnly: true}
