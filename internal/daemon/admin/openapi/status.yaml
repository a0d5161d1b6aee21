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
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Status'}}}}
components:
  schemas:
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
