paths:
  /v1/backups:
    get:
      operationId: listBackups
      parameters: [{$ref: '#/components/parameters/Label'}]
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
components:
  schemas:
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
