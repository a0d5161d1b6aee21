paths:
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
components:
  schemas:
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
        overprovision: {type: number, description: 'The most that provisioned may be, as a multiple of size; absent for no limit'}
        limit: {type: integer, format: int64, description: That in bytes}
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
