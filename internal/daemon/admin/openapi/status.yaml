paths:
  /readyz:
    get:
      operationId: ready
      summary: Whether the cluster has formed and this node serves its volumes
      security: []
      responses:
        "200": {description: OK, content: {text/plain: {}}}
        "503": {description: The reason why not, content: {text/plain: {}}}
  /v1/status:
    get:
      operationId: status
      summary: This node's view of the cluster
      security: []
      parameters:
        - {name: label, in: query, description: "Only volumes with this KEY=VALUE or KEY, and the warnings about them", schema: {type: array, items: {type: string}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Status'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/status/backups/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: recentBackups
      summary: The backups of one volume's name, from a list that the node reads at most every 30 s
      security: []
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/BackupSummary'}}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/events:
    get:
      operationId: events
      summary: The cluster's history, oldest first
      parameters:
        - {name: volume, in: query, schema: {type: string}}
        - {name: label, in: query, description: "KEY=VALUE or KEY", schema: {type: array, items: {type: string}}}
        - {name: kind, in: query, schema: {type: array, items: {type: string}}}
        - {name: since, in: query, schema: {type: string, format: date-time}}
        - {name: until, in: query, schema: {type: string, format: date-time}}
        - {name: limit, in: query, description: Only so many of the newest, schema: {type: integer}}
        - {name: cursor, in: query, description: "Only what the node has learnt since the answer that had this cursor. Another node, or this one after a restart, lists all again.", schema: {type: string}}
        - {name: wait, in: query, description: "How long to wait if there is nothing to list, such as 20s, and at most 1m", schema: {type: string}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/History'}}}}
        default: {$ref: '#/components/responses/Failure'}
components:
  schemas:
    History:
      type: object
      properties:
        events: {type: array, items: {$ref: '#/components/schemas/Occurrence'}}
        cursor: {type: string}
    Occurrence:
      type: object
      properties:
        id: {type: string, description: The same on every node}
        time: {type: string, format: date-time}
        kind: {type: string, description: "One of change, snapshot, backup, takeover, move, node, volunteer and fault. Later releases may add more."}
        node: {type: string, description: The node that recorded it}
        volume: {type: string}
        labels: {type: object, additionalProperties: {type: string}, description: Those of the volume at the time}
        text: {type: string}
        by: {type: string}
        from: {type: string}
        values: {type: object}
        outcome: {type: string, description: "ok, or the code of the error"}
        error: {type: string}
        ended: {type: boolean, description: Marks the end of a fault or an absence}
    BackupSummary:
      type: object
      properties:
        snapshot: {type: string}
        size: {type: integer}
        stored: {type: integer}
        taken: {type: string, format: date-time}
        scheduled: {type: boolean}
        damaged: {type: boolean}
    Status:
      type: object
      properties:
        node: {type: string}
        version: {type: string}
        leader: {type: string}
        quorum: {type: boolean}
        warnings: {type: array, items: {type: string}, description: "The texts of problems, each cause before its effects. Long lists are abridged."}
        problems: {type: array, items: {$ref: '#/components/schemas/Problem'}}
        members: {type: array, items: {$ref: '#/components/schemas/Member'}}
        volumes: {type: array, items: {$ref: '#/components/schemas/Volume'}}
        reads: {$ref: '#/components/schemas/Reads'}
        latency: {$ref: '#/components/schemas/Latency'}
        pool: {$ref: '#/components/schemas/PoolSpace'}
        cache: {$ref: '#/components/schemas/Cache'}
        bank: {$ref: '#/components/schemas/BankStatus'}
    Problem:
      type: object
      description: A cause, and what follows from it
      allOf: [{$ref: '#/components/schemas/Warning'}]
      properties:
        effects: {type: array, items: {$ref: '#/components/schemas/Warning'}}
    Warning:
      type: object
      properties:
        kind: {type: string, description: "One of quorum, node, fault, volume, schedule, volunteers and bank. Later releases may add more."}
        text: {type: string, description: "What is wrong and, after a semicolon, what to do"}
        node: {type: string}
        volume: {type: string}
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
